"""Every measured figure of the manual: `parts` measures, `store` keeps the results, and `pages` writes them in."""
