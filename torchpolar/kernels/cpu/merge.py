"""Tal and Vardy's degrading merge.

A channel is an array ``[2, pairs]`` of mirrored outputs: a pair's probability under the bit it favours,
then under the other bit. Once pairs are sorted by likelihood ratio, only neighbours are worth merging. They
form a linked list, and a tournament tree over the list's gaps holds the cheapest merge at its root. A leaf is
the bits of the merge's cost with the lowest replaced by its index, so climbing the tree takes no branches.
"""

import math

import numpy as np

from torchpolar.kernels.cpu.jit import kernel

_INDEX = 2**21 - 1  # the bits of a leaf that hold its index


@kernel
def degrade(channels: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    """Merge each of ``channels`` into its row of ``out`` (zeros), always where Z = 2 Σ √(a b) grows least.

    ``order`` sorts each channel's pairs by likelihood ratio. There are fewer than 2^21 of them.
    """
    width = channels.shape[2]
    a, b, root = np.empty(width), np.empty(width), np.empty(width)
    before, after = np.empty(width, np.int64), np.empty(width, np.int64)
    tree, cost = np.empty(2 * width, np.int64), np.empty(1)
    cost_bits = cost.view(np.int64)

    for row in range(len(channels)):
        size = 0
        for i in order[row]:
            if channels[row, 0, i] > 0:
                a[size], b[size] = channels[row, 0, i], channels[row, 1, i]
                root[size] = math.sqrt(a[size] * b[size])
                before[size], after[size] = size - 1, size + 1
                size += 1

        for i in range(size):
            j, cost[0] = i + 1, np.inf
            if j < size:
                cost[0] = math.sqrt((a[i] + a[j]) * (b[i] + b[j])) - root[i] - root[j]
            tree[size + i] = cost_bits[0] & ~_INDEX | i
        for node in range(size - 1, 0, -1):
            tree[node] = min(tree[2 * node], tree[2 * node + 1])

        for _ in range(size - out.shape[2]):
            kept = tree[1] & _INDEX
            gone = after[kept]
            a[kept] += a[gone]
            b[kept] += b[gone]
            root[kept] = math.sqrt(a[kept] * b[kept])
            after[kept], after[gone] = after[gone], size
            if after[kept] < size:
                before[after[kept]] = kept
            for i in (gone, kept, max(before[kept], 0)):
                j, cost[0] = after[i], np.inf
                if j < size:
                    cost[0] = math.sqrt((a[i] + a[j]) * (b[i] + b[j])) - root[i] - root[j]
                node, least = size + i, cost_bits[0] & ~_INDEX | i
                while node:
                    tree[node] = least
                    node, least = node >> 1, min(least, tree[node ^ 1])

        i = 0
        for slot in range(min(size, out.shape[2])):
            out[row, 0, slot], out[row, 1, slot] = a[i], b[i]
            i = after[i]
