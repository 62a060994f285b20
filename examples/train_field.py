"""
Training on a field
===================

Train a small network through `low_rank`, on 1,000 tensors a step and under `torch.compile`.

The network sees a blurred tensor of two fibres, and should give one whose strongest term is the main fibre.

Usage: ``python train_field.py [compiler backend, such as inductor]``
"""

import sys

import matplotlib.pyplot as plt
import torch

import steroid

torch.manual_seed(0)
blur = torch.eye(15) + 0.15 * torch.randn(15, 15)  # what the instrument does to a tensor
network = torch.nn.Linear(15, 15)
torch.nn.init.eye_(network.weight)
torch.nn.init.zeros_(network.bias)


def batch():
    fibres = torch.linalg.qr(torch.randn(1000, 3, 2)).Q.mT
    clean = steroid.SymmetricTensor.from_samples(fibres, 4, weights=torch.tensor([2.0, 1.0])).values
    return clean @ blur + 0.002 * torch.randn(1000, 15), fibres[:, 0]


@torch.compile(backend=sys.argv[1] if len(sys.argv) > 1 else "aot_eager")
def loss_of(measured, main_fibre):
    vectors = steroid.low_rank(steroid.SymmetricTensor(network(measured), 3, 4), rank=2).vectors
    return (1 - (vectors[..., 0] * main_fibre).sum(dim=-1) ** 2).mean()


optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
losses = []
for step in range(41):
    loss = loss_of(*batch())
    optimizer.zero_grad()
    loss.backward()
    # A nearly degenerate member of the batch has a large gradient.
    torch.nn.utils.clip_grad_norm_(network.parameters(), 0.1)
    optimizer.step()
    losses.append(loss.item())
    if step % 10 == 0:
        print(f"step {step:>2}  loss {loss.item():.5f}")

plt.semilogy(losses)
plt.gca().set(xlabel="step", ylabel="loss")
plt.show()
