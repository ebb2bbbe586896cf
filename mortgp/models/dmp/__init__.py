"""The Dirichlet-multinomial-Poisson models of Nigri, Shang and Ungolo (2026)."""
