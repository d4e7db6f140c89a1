"""The paper's theory of convergence, which is about its own scheme on a line."""
