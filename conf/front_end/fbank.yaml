# Log mel filter banks.
kind: fbank
