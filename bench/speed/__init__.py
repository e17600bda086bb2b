"""Speed against the peers. Each measurement has a fresh process, held to a stated number of cores."""
