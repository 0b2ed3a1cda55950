"""What every prior uses: links, small matrices, Newton steps and sums over tiles."""
