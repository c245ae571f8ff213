# A stock tracer for simulations: small cores, and some whose barrier of 9 kT gives hysteresis.
name: blocked
kinds:
  - {share: 0.75, diameter: 16 nm}
  - {share: 0.25, diameter: 24 nm, relaxation: neel, anisotropy: 5000 J/m^3}
