"""The expression graph: its nodes, the table of operations, and what follows from those alone."""
