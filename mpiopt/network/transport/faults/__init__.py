"""Emulated link faults, and the protocol that gets a message through them.

Who sends what in which round depends on the faults, and never on the numbers in a message. So every
rank plays the protocol for all agents, and learns which packets to send, to expect and to throw
away. The emulation thus needs no message of its own, and is the same on any number of ranks.
"""
