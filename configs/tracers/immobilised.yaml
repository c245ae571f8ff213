# A stock tracer for simulations: particles that were fixed in a field, so all share one easy axis.
name: immobilised
kinds:
  - {diameter: 20 nm, relaxation: neel, anisotropy: 2000 J/m^3, easy_axis: [2, 1, 0]}
