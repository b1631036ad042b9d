"""What `fit`, `posterior` and `forecast` share: the data, their likelihood, and its optima."""
