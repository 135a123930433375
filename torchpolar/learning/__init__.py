"""Trainable decoders and parts of decoders, their training under Lightning, and checkpoints."""

from torchpolar.learning.checkpoint import load_decoder
from torchpolar.learning.data import Batch, CodeBatch, CodeData, LatticeData
from torchpolar.learning.demapper import LearnedDemapper
from torchpolar.learning.direct import DirectDecoder
from torchpolar.learning.neural_sc import NeuralSCDecoder
from torchpolar.learning.training import DecoderTraining
from torchpolar.learning.transformer import TransformerDecoder
from torchpolar.learning.weighted_bp import WeightedBPDecoder
from torchpolar.learning.weighted_tanner import WeightedTannerDecoder

__all__ = [
    "Batch",
    "CodeBatch",
    "CodeData",
    "DecoderTraining",
    "DirectDecoder",
    "LatticeData",
    "LearnedDemapper",
    "NeuralSCDecoder",
    "TransformerDecoder",
    "WeightedBPDecoder",
    "WeightedTannerDecoder",
    "load_decoder",
]
