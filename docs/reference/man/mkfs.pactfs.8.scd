mkfs.pactfs(8)

# NAME

mkfs.pactfs - make a pactfs image

# SYNOPSIS

*pactfs mkfs* _IMAGE_ [*--max-size* _SIZE_] [*--from* _DIR_] [*--force*]++
*mkfs.pactfs* _IMAGE_ [_OPTION_...]

# DESCRIPTION

Makes a filesystem in a regular file or on a block device. A file is made with
mode 0600, grows on demand and hands freed space back to the host. The root
directory belongs to the caller.

On btrfs the file gets the attribute *C* (see *chattr*(1)), so that it can be
written when the host is full. btrfs then neither checksums nor compresses it.

# OPTIONS

*--max-size* _SIZE_
	The most that the image may grow to, from 1 MiB to 16 TiB. The default is
	1 TiB, or all of a block device. The mount option *max_size* raises it
	later.

	A bare number is bytes. The units K, M, G and T are powers of 1024, in
	either case and with or without B or iB: 10G, 10GiB and 1.5g are sizes.

*--from* _DIR_
	Fill the image with a copy of the directory, with its links, holes,
	owners, times, xattrs and ACLs. This needs no FUSE.

*--force*
	Overwrite a file that is not empty, or a device that holds data in its
	first mebibyte. An image that is in use is never overwritten, nor is one
	that is in use through a loop device.

# EXIT STATUS

0, 1 on failure, or 2 on a usage error.

# EXAMPLES

```
mkdir site && echo hello > site/index.html
pactfs mkfs site.img --max-size 10G --from site
```

# SEE ALSO

*pactfs*(1), *mount.pactfs*(8), *fsck.pactfs*(8), *mkfs*(8)
