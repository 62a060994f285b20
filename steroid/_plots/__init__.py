"""Drawing with matplotlib. These functions know only host arrays, so any object can call them."""
