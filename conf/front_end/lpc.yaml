# LPC cepstra.
kind: lpc
