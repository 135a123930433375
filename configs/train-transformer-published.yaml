# NOT RUN: it needs a GPU. These are the sizes and the schedule of ECCT (Choukroun and Wolf): 6 layers of
# width 128 with 8 heads, and a million steps of 128 frames from 2 to 7 dB.
seed_everything: 1
model:
  code: benchmark-bch-63-51
  decoder:
    whole:
      class_path: torchpolar.learning.TransformerDecoder
      init_args: {layers: 6, width: 128, heads: 8}
  baselines:
    bp: {whole: torchpolar.TannerDecoder}
  learning_rate: 1e-4
data:
  ebn0_db: [2, 7]
  batch_size: 128
  batches: 1000
trainer:
  max_epochs: 1000
simulate:
  ebn0_db: [4, 5, 6]
  max_frames: 1e7
