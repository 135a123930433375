# Run this with: torchpolar train FILE.yaml
# It takes about a minute. Add --ckpt_path last to go on after an interruption, or with more epochs.
seed_everything: 1
model:
  code: benchmark-bch-63-45   # a shipped name, a matrix file, or {n: 64, k: 32, ebn0_db: 3}
  decoder:
    whole:                    # any class that is built from the code, such as your own on PYTHONPATH
      class_path: torchpolar.learning.WeightedTannerDecoder
      init_args: {iterations: 5}
  baselines:
    bp: {whole: {class_path: torchpolar.TannerDecoder, init_args: {iterations: 5}}}
    osd: {whole: torchpolar.OSDecoder}
  learning_rate: 0.02
data:
  ebn0_db: [3, 6]             # for a lattice, give model.lattice and vnr_db
  batch_size: 128
  batches: 100
trainer:
  max_epochs: 3
simulate:
  ebn0_db: [4, 5, 6]
