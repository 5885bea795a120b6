"""The former place of the protocol of a method, which an earlier manual's example imports."""
