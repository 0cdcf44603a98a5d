fsck.pactfs(8)

# NAME

fsck.pactfs - check and repair a pactfs image

# SYNOPSIS

*pactfs fsck* _IMAGE_ [*-n*|*-p*|*-y*] [*--salvage* _DIR_] [*--json*]++
*fsck.pactfs* _IMAGE_ [_OPTION_...]

# DESCRIPTION

Checks the roots, the log, every checksum, the order of the trees, allocation,
link counts and reachability of an unmounted image, and names damage by path.
A damaged page costs only what lay on it, in each version that had it.
A crash does not call for it: mounting redoes the log.

It also checks, counts and keeps the uncommitted work that a crash has left.
*pactfs rescue* deals with that on a mount, and *pactfs export* *--rescued*
copies it out of the image.

# OPTIONS

*-n*
	Write nothing. This is the default.

*-p*, *-a*
	Redo the log, and make the repairs that lose nothing.

*-y*
	Also make those that lose something. Each loss is listed, and files with
	no name go to lost+found. Copy the image, or salvage it, first.

*--salvage* _DIR_
	Copy all that can be read into a new or empty directory, and leave the
	image alone. Uncommitted work goes to _DIR_/PACTFS-RESCUED, and that of
	named transactions to _DIR_/PACTFS-NAMED.

*-f*
	No effect: every check is a full one.

*--json*
	Print one JSON object.

# EXIT STATUS

The sum of these, as in *fsck*(8):

*0*
	No damage.

*1*
	Damage was repaired.

*4*
	Damage is left.

*8*
	The image could not be checked.

*16*
	A usage error.

# EXAMPLES

```
pactfs mkfs spare.img
pactfs fsck spare.img
pactfs fsck spare.img --salvage copy
```

# SEE ALSO

*pactfs*(1), *mount.pactfs*(8), *fsck*(8)
