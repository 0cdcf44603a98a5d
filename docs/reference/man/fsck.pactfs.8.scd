fsck.pactfs(8)

# NAME

fsck.pactfs - check and repair a pactfs image

# SYNOPSIS

*pactfs fsck* _IMAGE_ [*-n*|*-p*|*-y*] [*--salvage* _DIR_] [*--json*]++
*fsck.pactfs* _IMAGE_ [_OPTION_...]

# DESCRIPTION

Checks the roots, the log, every checksum, the order of the trees, allocation,
link counts and reachability of an unmounted image, and names damage by path.
fsck.md, in /usr/share/doc/pactfs/reference, says what a repair loses.

A crash does not call for it, and it reads all the data in use, so give a large
image pass 0 in fstab.

# OPTIONS

*-n*
	Report what a repair would do, and write nothing. This is the default.

*-p*, *-a*
	Redo the log and repair, unless that would lose something.

*-y*
	Redo the log and repair, listing each loss. Salvage first.

*--salvage* _DIR_
	Copy the newest files, as a repair would leave them, into a new or empty
	directory, and leave the image alone. There PACTFS-RESCUED has the rescued
	files, PACTFS-NAMED what named transactions added or changed, and
	PACTFS-SALVAGE.txt the losses.

*-f*
	No effect: every check is a full one.

# EXIT STATUS

As in *fsck*(8), the sum of: 1, damage was repaired; 4, damage is left; 8, the
work could not be done; 16, a usage error.

# EXAMPLES

```
pactfs mkfs spare.img
pactfs fsck spare.img --salvage copy
```

# SEE ALSO

*pactfs*(1), *fsck*(8)
