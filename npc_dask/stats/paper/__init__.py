"""The tests of Jung, Lee & Ahn (2018), and their search over k."""
