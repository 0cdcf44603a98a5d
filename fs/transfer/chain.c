#include "fs/transfer/chain.h"

#include <inttypes.h>
#include <unistd.h>

void chain_attach(struct chain *chain, int fd)
{
    chain->fd = fd;
    chain->offset = 0;
}

/* Returns fewer bytes only at the end of the input. */
static ssize_t read_some(struct chain *chain, uint8_t *buffer, size_t size, struct problem *problem)
{
    size_t done = 0;
    while (done < size) {
        ssize_t n = TEMP_FAILURE_RETRY(read(chain->fd, buffer + done, size - done));
        if (n < 0)
            return problem_set(problem, -errno, "cannot be read: %s", strerror(errno));
        if (n == 0)
            break;
        done += (size_t)n;
    }
    chain->offset += done;
    return (ssize_t)done;
}

static int refuse_cut(const struct chain *chain, struct problem *problem)
{
    return problem_set(problem, -ENODATA,
                       "is cut short after %" PRIu64 " bytes; use another copy of this stream",
                       chain->offset);
}

static int refuse_damaged(uint64_t offset, struct problem *problem)
{
    return problem_set(problem, -EBADMSG,
                       "is damaged at or after byte %" PRIu64 "; use another copy of this stream",
                       offset);
}

static int read_all(struct chain *chain, uint8_t *buffer, size_t size, struct problem *problem)
{
    ssize_t n = read_some(chain, buffer, size, problem);
    if (n < 0)
        return (int)n;
    return (size_t)n < size ? refuse_cut(chain, problem) : 0;
}

static int read_frame(struct chain *chain, uint32_t *kind, struct reader *payload,
                      struct problem *problem)
{
    uint64_t start = chain->offset;
    int err = read_all(chain, chain->frame, FRAME_HEAD_BYTES, problem);
    if (err)
        return err;
    ssize_t rest = frame_rest(chain->frame);
    if (rest < 0)
        return refuse_damaged(start, problem);
    err = read_all(chain, chain->frame + FRAME_HEAD_BYTES, (size_t)rest, problem);
    if (!err && frame_decode(chain->frame, &chain->sum, kind, payload))
        return refuse_damaged(start, problem);
    return err;
}

/* The program that unpacks what begins with these bytes, or NULL. */
static const char *unpacker_for(const uint8_t *bytes, size_t size)
{
    static const struct {
        const char *magic, *program;
    } formats[] = {
        {"\x1f\x8b", "gzip"},
        {"\3757zXZ", "xz"},
        {"\x28\xb5\x2f\xfd", "zstd"},
        {"\x50\x2a\x4d\x18", "zstd"}, /* pzstd begins with a frame to skip */
        {"BZh", "bzip2"},
        {"\x04\x22\x4d\x18", "lz4"},
    };
    for (size_t i = 0; i < COUNT_OF(formats); i++) {
        size_t length = strlen(formats[i].magic);
        if (size >= length && !memcmp(bytes, formats[i].magic, length))
            return formats[i].program;
    }
    return NULL;
}

/* As chain_next_stream(). */
static int read_preamble(struct chain *chain, struct problem *problem)
{
    uint64_t start = chain->offset;
    ssize_t n = read_some(chain, chain->frame, PREAMBLE_BYTES, problem);
    if (n == 0 && start == 0)
        return problem_set(problem, -ENODATA, "is empty; the backup that made it must have failed");
    if (n <= 0)
        return (int)n;
    uint32_t version;
    int err = preamble_decode(chain->frame, (size_t)n, &version, &chain->sum);
    if (err == -ENODATA)
        return refuse_cut(chain, problem);
    if (err && start)
        return problem_set(problem, err, "has foreign data after its end, from byte %" PRIu64,
                           start);
    const char *unpacker = err ? unpacker_for(chain->frame, (size_t)n) : NULL;
    if (unpacker)
        return problem_set(
            problem, err,
            "is not a pactfs backup stream as it is, but compressed with %s; unpack it on the way: "
            "'%s -dc STREAM... | pactfs restore %sIMAGE -'",
            unpacker, unpacker, chain->continues ? "--onto " : "");
    if (err)
        return problem_set(problem, err,
                           "is not a pactfs backup stream; 'pactfs backup' makes one");
    if (!version || version > STREAM_VERSION)
        return problem_set(problem, -EPROTONOSUPPORT,
                           "is a stream of format %" PRIu32 ", and this release reads up to %d; "
                           "it is damaged, or needs a newer pactfs",
                           version, STREAM_VERSION);
    return 1;
}

static int check_order(const struct chain *chain, const struct stream_header *next,
                       struct problem *problem)
{
    const struct snapshot *last = &chain->header.snapshot;
    if (chain->continues && !next->incremental)
        return problem_set(problem, -EILSEQ,
                           "is a full stream, of snapshot '%s'; --onto takes those made with "
                           "--since, and a full one makes a new image",
                           next->snapshot.name);
    if (!chain->streams && next->incremental && !chain->continues)
        return problem_set(problem, -EILSEQ,
                           "is out of order: it holds only the changes since snapshot '%s'; give "
                           "a full stream first, or use --onto",
                           next->base.name);
    if (chain->streams && !next->incremental)
        return problem_set(problem, -EILSEQ,
                           "is out of order: it is a full stream, of snapshot '%s', and can only "
                           "come first",
                           next->snapshot.name);
    if (!chain->streams || next->base.id == last->id)
        return 0;
    if (!strcmp(next->base.name, last->name))
        return problem_set(problem, -EILSEQ,
                           "belongs to another series: it follows a different snapshot that was "
                           "also called '%s'",
                           last->name);
    return problem_set(problem, -EILSEQ,
                       "is out of order, or of another filesystem: it follows snapshot '%s', but "
                       "the stream before it holds '%s'",
                       next->base.name, last->name);
}

int chain_next_stream(struct chain *chain, struct problem *problem)
{
    int more = read_preamble(chain, problem);
    if (more <= 0)
        return more;
    uint64_t start = chain->offset;
    uint32_t kind = 0;
    struct reader payload = {0};
    int err = read_frame(chain, &kind, &payload, problem);
    if (err)
        return err;
    struct stream_header header;
    if (kind != FRAME_BEGIN || stream_header_decode(&payload, &header))
        return refuse_damaged(start, problem);
    err = check_order(chain, &header, problem);
    if (err)
        return err;
    chain->header = header;
    chain->streams++;
    return 1;
}

int chain_next_delta(struct chain *chain, struct delta *delta, struct problem *problem)
{
    while (!reader_left(&chain->deltas)) {
        uint64_t start = chain->offset;
        uint32_t kind = 0;
        int err = read_frame(chain, &kind, &chain->deltas, problem);
        if (err)
            return err;
        if (kind == FRAME_END && !reader_left(&chain->deltas))
            return 0;
        if (kind != FRAME_CHANGES)
            return refuse_damaged(start, problem);
    }
    uint64_t start = chain->offset - FRAME_SUM_BYTES - reader_left(&chain->deltas);
    return delta_decode(&chain->deltas, delta) ? refuse_damaged(start, problem) : 1;
}

int chain_verify(struct chain *chain, struct problem *problem)
{
    int more;
    while ((more = chain_next_stream(chain, problem)) > 0) {
        struct delta delta;
        while ((more = chain_next_delta(chain, &delta, problem)) > 0)
            continue;
        if (more < 0)
            break;
    }
    return more;
}
