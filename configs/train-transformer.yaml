# A small transformer for BCH(63, 51), which trains on a CPU.
seed_everything: 1
model:
  code: benchmark-bch-63-51
  decoder:
    whole:
      class_path: torchpolar.learning.TransformerDecoder
      init_args: {layers: 2, width: 32, heads: 2}
  baselines:
    bp: {whole: torchpolar.TannerDecoder}
  learning_rate: 0.004
data:
  ebn0_db: [3.0, 5.5]
  batch_size: 64
  batches: 3400
  val_batches: 40
trainer:
  max_epochs: 5
