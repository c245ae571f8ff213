# A stock tracer for simulations: particles that turn as a whole, faster in a strong field.
name: brown
kinds:
  - {diameter: 22 nm, relaxation: brown, tau: 5 us}
