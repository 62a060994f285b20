"""STEROID, by Batselier and Wong (arXiv:1409.4926): the eigen tree, and the passes that fit its leaves."""
