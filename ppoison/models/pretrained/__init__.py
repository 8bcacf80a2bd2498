"""Copies that start from public networks: backbones, their frozen features, probes and fine-tuning."""
