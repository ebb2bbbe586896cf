"""From files to cells of text and numbers. Every source is read through these."""
