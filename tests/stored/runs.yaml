# Version 0.1 wrote results-1.csv from this config, with --max-frames 1000 and then as it stands.
# Users keep such files for years, so never write it again to make a test pass.
format: 1
lattice: {name: barnes_wall, n: 16}
vnr_db: 2
max_frames: 4500
max_errors: null
seed: 7
plot: null
curves:
  - {label: SC, vnr_db: [1, 2.5]}
  - {label: SC, seed: 8, max_errors: 30}
  - {label: Double, dtype: float64, decoder: {check_node: exact}}
  - {label: Closest point, decoder: ExactDecoder, max_errors: 5}
  - {label: Impulsive, channel: ImpulsiveNoise, decoder: {demapper: ImpulsiveDemapper}}
  - {label: Laplace, channel: LaplaceNoise, decoder: {demapper: LaplaceDemapper}}
  - {label: Correlated, channel: CorrelatedNoise}
  - {label: Fading, channel: RayleighFading}
  - {label: BP, decoder: {level_decoders: {name: BPDecoder, iterations: 3}}}
  - {label: Paper, lattice: paper-1024, vnr_db: 1.25}
  - {label: List with a CRC, lattice: lattice-1.json, decoder: {list_size: 4, adaptive: true}}
  - {label: Learned, lattice: lattice-1.json, decoder: {checkpoint: checkpoint-1.ckpt}}
  - {label: Code, code: &code {n: 16, k: 8, channel: {name: BEC, p: 0.3}}, ebn0_db: 2}
  - {label: Code with a list, code: *code, decoder: {list_size: 2}, channel: BSC, noise: 0.05}
