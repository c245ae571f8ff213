"""The paper's model of a scan: one size of core, one Debye time, and a chain as stated."""
