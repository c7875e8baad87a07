# Mel cepstra.
kind: mfcc
