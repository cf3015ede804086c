"""The mark network in PyTorch, its loss and its training loop."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from vinbatch.masks.detect.features import CHANNELS
from vinbatch.masks.detect.network import DIRECT_SCALE, LAYERS

BATCH, CROP = 8, 128
LEARNING_RATE, BIAS_LEARNING_RATE = 0.01, 0.003
CLASS_WEIGHTS = torch.tensor([2.0, 0.45, 0.3, 1.5])  # scratches have many pixels and are easy to learn
# The factor on each channel of an example that turns it into its negative.
NEGATIVE = torch.tensor([-1.0] * 10 + [1, 1, -1, 1, -1, 1])


class Network(nn.Module):
    """The layers of `vinbatch.masks.detect.network`. Weights are matrices, as the optimiser needs them."""

    def __init__(self) -> None:
        super().__init__()
        channels = {"input": CHANNELS} | {layer.name: layer.channels for layer in LAYERS}
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for layer in LAYERS:
            inputs = layer.size**2 * channels[layer.source]
            gain = 0.1 if layer is LAYERS[-1] else 0.5 if layer.coarse else 1
            self.weights.append(torch.randn(layer.channels, inputs) * gain * (2 / inputs) ** 0.5)
            self.biases.append(torch.zeros(layer.channels))
        self.biases[-1].data[:8] = torch.tensor([-3.0] * 4 + [0.5] * 4)

    def filters(self) -> list[Tensor]:
        """Return each layer's weights as (outputs, size, size, inputs)."""
        return [
            w.view(len(w), layer.size, layer.size, -1) for layer, w in zip(LAYERS, self.weights, strict=True)
        ]

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return the three full-size outputs and the half-size class scores, for (N, H, W, C) features."""
        values = {"input": features.contiguous().permute(0, 3, 1, 2)}
        for layer, weights, bias in zip(LAYERS, self.filters(), self.biases, strict=True):
            stride, padding = (2, 0) if layer.size == 2 else (1, layer.size // 2)
            result = functional.conv2d(
                values[layer.source], weights.permute(0, 3, 1, 2), bias, stride, padding
            )
            if layer.coarse:
                result = result + functional.interpolate(values[layer.coarse], scale_factor=2.0)
            values[layer.name] = result if layer is LAYERS[-1] else result.relu_()
        return functional.pixel_shuffle(result[:, :12], 2), result[:, 12:]

    def save(self, path: Path) -> None:
        """Write the weights as float16, in the layout of the `convolve` kernel."""
        arrays = {}
        for layer, weights, bias in zip(LAYERS, self.filters(), self.biases, strict=True):
            arrays[f"{layer.name}.weights"] = weights.detach().permute(1, 2, 3, 0).contiguous().half().numpy()
            arrays[f"{layer.name}.bias"] = bias.detach().half().numpy()
        np.savez_compressed(path, **arrays)


def draw_batch(examples: np.ndarray, rng: np.random.Generator) -> Tensor:
    """Return random crops, some of them mirrored, made negative or reversed in time."""
    crops = []
    for _ in range(BATCH):
        top, left = rng.integers(0, examples.shape[1] - CROP + 1, 2)
        crop = torch.from_numpy(
            np.array(examples[rng.integers(len(examples)), top : top + CROP, left : left + CROP])
        )
        crop = crop.flip([axis for axis in (0, 1) if rng.random() < 0.5]).float()
        if rng.random() < 0.3:
            crop *= NEGATIVE
        if not crop[0, 0, CHANNELS - 1] and rng.random() < 0.5:
            crop[..., :4] = crop[..., [1, 0, 3, 2]]
        crops.append(crop)
    return torch.stack(crops)


def compute_losses(network: Network, batch: Tensor) -> Tensor:
    """Return the losses for finding marks, for estimating their levels, and for naming their class."""
    difference, noise, added, classes = (batch[..., CHANNELS + n].contiguous() for n in range(4))
    marked, classes = added.abs() > (0.7 * noise).clamp(min=3), classes.long()
    cells = functional.avg_pool2d(marked[:, None].float(), 4)
    density, near = (
        functional.interpolate(each, scale_factor=4.0)[:, 0]
        for each in (functional.avg_pool2d(cells, 5, 1, 2), (cells > 0).float())
    )
    # A small mark counts almost as much as a large one. A false alarm counts by the harm that it would do.
    importance = CLASS_WEIGHTS[classes] * (0.15 / (density + 0.02)) ** 0.7
    clean_weight = (added.abs() < 1) * (0.7 + (difference.abs() / 12).clamp(max=3))
    weight = torch.where(marked, importance * (0.6 + (added.abs() / 25).clamp(max=1.2)), clean_weight)

    outputs, scores = network(batch[..., :CHANNELS])
    finding = functional.binary_cross_entropy_with_logits(outputs[:, 0], marked.float(), weight)
    estimate = outputs[:, 1] * difference + DIRECT_SCALE * noise * outputs[:, 2]
    errors = functional.smooth_l1_loss(estimate, added, beta=10, reduction="none")
    naming = functional.cross_entropy(scores, classes[:, ::2, ::2], reduction="none")
    return torch.stack(
        [
            finding,
            0.15 * (errors * near.clamp(min=0.004) * (0.3 / (density + 0.15)).sqrt()).mean(),
            0.2 * (naming * (marked * weight)[:, ::2, ::2]).mean(),
        ]
    )


def orthogonalise(matrix: Tensor) -> Tensor:
    """Bring a matrix's singular values near 1 by Newton-Schulz steps, as the Muon optimiser does.

    PyTorch's own Muon does this in bfloat16, which is slow on most CPUs.
    """
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        square = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * square @ square - 4.775 * square) @ matrix
    return matrix


def train(examples: np.ndarray, steps: int, seed: int, output: Path) -> None:
    """Train on the examples with Muon (Adam for the biases and the last layer), saving as it goes."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    rng, network, totals = np.random.default_rng(seed), Network(), torch.zeros(3)
    *hidden, last = network.weights
    momenta = [torch.zeros_like(weights) for weights in hidden]
    adam = torch.optim.Adam([last, *network.biases], betas=(0.9, 0.98))
    for step in range(1, steps + 1):
        schedule = min(1, step / 50, (1 - step / steps) / 0.8 + 0.01)
        losses = compute_losses(network, draw_batch(examples, rng))
        network.zero_grad()
        losses.sum().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 0.5)
        adam.param_groups[0]["lr"], rate = BIAS_LEARNING_RATE * schedule, LEARNING_RATE * schedule
        adam.step()
        with torch.no_grad():
            totals += losses
            for weights, momentum in zip(hidden, momenta, strict=True):
                momentum.lerp_(weights.grad, 0.08)
                weights.mul_(1 - 0.03 * rate).sub_(
                    orthogonalise(weights.grad.lerp(momentum, 0.92)), alpha=rate
                )
        if step % 500 == 0 or step == steps:
            print(f"step {step}: mean losses {(totals / 500).numpy().round(4)}", flush=True)
            totals.zero_()
            network.save(output)
