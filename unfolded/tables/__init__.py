"""The table: its formats, reading it, fixed point, and the tables that ship."""
