"""
Training through a decomposition
================================

Train a linear layer with a loss that passes through `low_rank`.

The layer should turn mixed signals back into independent ones. Then the fourth cumulant of its output
has the coordinate axes as its vectors. The loss pulls each vector to an axis.
"""

import matplotlib.pyplot as plt
import torch

import steroid

torch.manual_seed(0)
sources = (2 * torch.rand(20_000, 3, dtype=torch.float64) - 1) ** torch.tensor([5, 7, 9])
sources /= sources.std(dim=0)
mixing = torch.randn(3, 3, dtype=torch.float64)
# A fit to the cumulant sees only the strong directions, so the signals are whitened first.
variances, axes = torch.linalg.eigh(torch.cov(mixing @ sources.T))
mixing = axes / variances.sqrt() @ axes.T @ mixing
signals = sources @ mixing.T

layer = torch.nn.Linear(3, 3, bias=False, dtype=torch.float64)
torch.nn.utils.parametrizations.orthogonal(layer)  # which keeps them white
optimizer = torch.optim.Adam(layer.parameters(), lr=0.03)

losses = []
for step in range(101):
    cumulant = steroid.SymmetricTensor.from_samples(layer(signals), 4, kind="cumulant")
    vectors = steroid.low_rank(cumulant, rank=3).vectors
    loss = (1 - (vectors**4).sum(dim=0)).sum()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())
    if step % 20 == 0:
        print(f"step {step:>2}  loss {loss.item():.5f}")

gains = (layer.weight @ mixing).detach().abs()
print(f"largest crosstalk: {(gains / gains.amax(dim=1, keepdim=True)).sort().values[:, -2].max():.3f}")

plt.semilogy(losses)
plt.gca().set(xlabel="step", ylabel="loss")
plt.show()
