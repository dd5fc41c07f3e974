"""Service curves and admission control from two packet captures."""
