"""Looking after a pool: status, scrub, repair, reshaping and salvage."""
