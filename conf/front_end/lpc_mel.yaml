# LPC mel-cepstra.
kind: lpc_mel
