"""Stages that set the right words against their rivals, and tune the decoding weights."""
