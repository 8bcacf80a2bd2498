# @package _global_
# The naive thief.
