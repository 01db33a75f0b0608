"""The main job: from spreads and a portfolio to tail losses with contagion."""
