"""What the codes and the papers' ensembles can do. The public names are in `ldpcfs.codecs`."""
