"""The search as the loss of a plain network, which learns from label order alone.

python -m examples.search_as_loss
"""

import torch
from torch import nn

import adaptkit
from adaptkit import Graph

torch.manual_seed(0)
LABELS, FRAMES = 5, 40
orders = torch.stack([torch.randperm(LABELS)[:3] for _ in range(64)])
cuts = torch.stack([torch.randint(6, 16, (64,)), torch.randint(22, 34, (64,))], 1)
truth = orders.gather(1, (torch.arange(FRAMES)[:, None] >= cuts[:, None]).sum(2))
features = torch.randn(LABELS, 8)[truth] + 0.5 * torch.randn(64, FRAMES, 8)

# Three states in a row for each item, each scored by its label's column.
graphs = [Graph(order, [Graph.START, 0, 1, 2], [0, 1, 2, Graph.END]) for order in orders]
network = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, LABELS), nn.LogSoftmax(-1))
durations = nn.Parameter(torch.zeros(LABELS, 32))
optimizer = torch.optim.Adam([*network.parameters(), durations], lr=0.02)

for _ in range(40):
    total = adaptkit.log_partition(network(features), graphs, None, durations.log_softmax(1))
    optimizer.zero_grad()
    (-total.mean()).backward()
    optimizer.step()

best = adaptkit.viterbi(network(features), graphs, None, durations.log_softmax(1))
accuracy = (best.columns == truth).float().mean().item()
print(f"{accuracy:.0%} of the frames are aligned to their true label")
