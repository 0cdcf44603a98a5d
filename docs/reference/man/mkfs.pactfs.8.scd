mkfs.pactfs(8)

# NAME

mkfs.pactfs - make a pactfs image

# SYNOPSIS

*pactfs mkfs* _IMAGE_ [*--max-size* _SIZE_] [*--from* _DIR_] [*--force*]++
*mkfs.pactfs* _IMAGE_ [_OPTION_...]

# DESCRIPTION

Makes a filesystem in a regular file, with mode 0600, or on a block device. The
root directory belongs to the caller.

# OPTIONS

*--max-size* _SIZE_
	The most that the image may grow to, from 1 MiB to 16 TiB. The default is
	1 TiB, or all of a block device. The mount option *max_size* raises it
	later.

	A bare number is bytes. The units K, M, G and T are powers of 1024, in
	either case and with or without B or iB: 10G, 10GiB and 1.5g are sizes.

*--from* _DIR_
	Fill the image with a copy of the directory, with its links, holes,
	owners, times, xattrs and ACLs, across mount points. This needs no FUSE. If
	anything cannot be read or stored, no image is made, though a block device
	has lost its old data by then.

*--force*
	Overwrite a file that is not empty, or a device that holds data in its
	first mebibyte. An image that is in use is never overwritten.

# EXIT STATUS

0, 1 on failure, or 2 on a usage error.

# EXAMPLES

```
mkdir site && echo hello > site/index.html
pactfs mkfs site.img --max-size 10G --from site
```

# SEE ALSO

*pactfs*(1), *mount.pactfs*(8), *fsck.pactfs*(8), *mkfs*(8)
