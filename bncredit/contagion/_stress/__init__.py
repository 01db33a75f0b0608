"""Stress questions on a network of issuers. `bncredit.study` joins them to a portfolio."""
