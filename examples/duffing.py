"""Decouple the state equation of a PNLSS model, such as one fitted to a Duffing oscillator.

Usage: python duffing.py model.mat [errors.png]
"""

import sys

import steroid

if len(sys.argv) < 2:
    sys.exit(__doc__)

equation = steroid.load(sys.argv[1], variable="model.E")
path = steroid.decouple_path(equation, 10)  # it ends at the first exact fit
for model, parameters in zip(path, path.parameters, strict=True):
    print(f"branches {len(model.bias)}, {parameters} parameters: error {model.residual:.1e}")
print(path[-1])
path.plot().figure.savefig(sys.argv[2] if len(sys.argv) > 2 else "errors.png")
