"""The paper's method: the eigen tree, and the passes that fit its leaves."""
