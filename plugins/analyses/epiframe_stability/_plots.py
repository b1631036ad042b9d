equilibria = equilibria_over = r0 = r0_over = None
