"""Two and three dimensions: finite volumes on a staggered tensor grid."""
