"""Polynomial maps as users give them: exponent tables, text and SymPy."""
