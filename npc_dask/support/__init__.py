"""What every floor needs: labels, sizes, boxes, advice, progress and whole outputs."""
