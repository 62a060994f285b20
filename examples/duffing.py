"""Decouple the state equation of a PNLSS model, such as one fitted to a Duffing oscillator.

Usage: python duffing.py model.mat
"""

import sys

import steroid

if len(sys.argv) != 2:
    sys.exit(__doc__)

equation = steroid.load(sys.argv[1], variable="model.E")
exact = steroid.decouple(equation)
for branches in range(1, len(exact.bias)):
    print(f"branches {branches}: error {steroid.decouple(equation, branches).residual:.1e}")
print(f"branches {len(exact.bias)}: error {exact.residual:.1e}\n{exact}")
