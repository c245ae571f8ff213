# What 'make demo' simulates: a tracer with two sizes of core, in a scanner with real faults.
simulate:
  tracer: wide
  phantom: spiral
  snr: 42 dB
  frames: 20
  background_frames: 20
  receive_chain: true
  feed_through: 100
  drift: 1e-4
  delay: 1.6 us
  phase: 90 deg
  gain: [1, 0.8]
