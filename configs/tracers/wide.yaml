# A stock tracer for simulations: two sizes. The large cores make the high harmonics, and lag.
name: wide
kinds:
  - {share: 0.7, diameter: 11 nm}
  - {share: 0.3, diameter: 22 nm, tau: 1.5 us}
