"""From files to shards: readers, named sets, partitions, and agreeing on columns across ranks."""
