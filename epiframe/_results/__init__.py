"""Labels on: the schema, `Result`, files and figures."""
