# What 'make demo' simulates: a random tracer in a scanner that differs from its header.
simulate:
  faults: random
  scanner_seed: 0
  tracer: random
  phantom: spiral
  snr: 30 dB
  frames: 20
  background_frames: 20
  feed_through: 100
  drift: 1e-4
