"""The paper's figures, built on `mpirecon sweep`'s machinery."""
