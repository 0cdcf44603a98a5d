/*
 * The bytes of a backup stream: a preamble, then a BEGIN frame, any number of CHANGES frames, and
 * an END frame. docs/internals/backup-format.md has the layouts.
 *
 * Each frame's checksum is seeded with the one before it, so a frame that is lost, repeated, moved
 * or taken from another stream is as wrong as a damaged one. Decoders take untrusted bytes.
 */
#pragma once

#include "fs/records/named_items.h"
#include "pager/snapshot.h"

#define STREAM_VERSION 2 /* a stream with only a snapshot says 1 */
#define PREAMBLE_BYTES ((size_t)12)
#define FRAME_HEAD_BYTES ((size_t)8)
#define FRAME_SUM_BYTES ((size_t)8)
#define FRAME_PAYLOAD_MAX ((size_t)(512 * KIB))
#define FRAME_BYTES_MAX (FRAME_HEAD_BYTES + FRAME_PAYLOAD_MAX + FRAME_SUM_BYTES)

enum frame_kind {
    FRAME_BEGIN = 1,
    FRAME_CHANGES,
    FRAME_END,
};

/* Both start `*chain`, the checksum that seeds the next frame's. */
void preamble_put(struct writer *w, uint32_t version, uint64_t *chain);
/* Takes as many bytes as there are. -EMEDIUMTYPE if they begin no stream; -ENODATA if too few. */
int preamble_decode(const uint8_t *bytes, size_t size, uint32_t *version, uint64_t *chain);

/* The payload is what is written between the two calls. */
uint8_t *frame_open(struct writer *w);
void frame_seal(struct writer *w, uint8_t *frame, enum frame_kind kind, uint64_t *chain);

/* The bytes of a frame that follow its head, or -EBADMSG. */
ssize_t frame_rest(const uint8_t head[FRAME_HEAD_BYTES]);
/* Takes a whole frame. -EBADMSG unless it is the next in the chain. */
int frame_decode(const uint8_t *frame, uint64_t *chain, uint32_t *kind, struct reader *payload);

/* The payload of FRAME_BEGIN. Of each snapshot it holds the id, the time and the name. */
struct stream_header {
    struct snapshot snapshot;
    struct snapshot base; /* the one that it follows, if it is incremental */
    bool incremental;
    uint64_t max_bytes; /* the size limit of the image that it was taken from */
};

void stream_header_put(struct writer *w, const struct stream_header *header);
int stream_header_decode(struct reader *r, struct stream_header *header);

/* The payload of FRAME_CHANGES is a row of these. */
enum delta_kind {
    DELTA_PUT = 1,
    DELTA_DELETE,
    DELTA_PAGES,
    DELTA_SHARE, /* as DELTA_PAGES, with pages that the snapshot has */
    DELTA_PART,  /* begins the part that is the major of its key */
};

/* The last three make one named transaction. Each version starts as the one before it. */
enum stream_part {
    PART_SNAPSHOT, /* comes first, with no DELTA_PART */
    PART_RESCUED,
    PART_SETTLED,
    PART_HEAD,
    PART_READS,
};

struct delta {
    enum delta_kind kind;
    struct key key;
    uint64_t punched, written; /* the map's slots that become holes, and data */
    uint64_t source;      /* of DELTA_SHARE: the inode that has those pages at the same place */
    const uint8_t *bytes; /* the value, or the written pages in order */
    size_t size;
};

#define DELTA_HEAD_MAX ((size_t)48)

/* Writes all but the bytes, and returns where they go. */
uint8_t *delta_put(struct writer *w, const struct delta *delta);
int delta_decode(struct reader *r, struct delta *delta);

/* The bytes of the DELTA_PART that begins a named transaction. */
void part_header_put(struct writer *w, const struct named_header *header);
int part_header_decode(const struct delta *delta, struct named_header *header);
