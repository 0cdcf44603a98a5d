/* A report as text, a piece at a time. */
#include "fs/control/report.h"

#define FORMAT (JSON_COMPACT | JSON_REAL_PRECISION(9))
#define CHANGES_AT_ONCE 256

struct text_source {
    struct byte_source source;
    struct report rest;
    size_t changes_done;
    char *piece;
    size_t size, done;
};

static const char *type_name(uint32_t type)
{
    if (S_ISREG(type) || S_ISDIR(type))
        return S_ISDIR(type) ? "directory" : "file";
    return S_ISLNK(type) ? "symlink" : "special";
}

static json_t *describe(const struct path_change *change)
{
    json_t *object =
        json_pack("{ss# ss}", "status", &change->status, 1, "type", type_name(change->type));
    object = report_with_text(object, "path", change->path);
    return change->from ? report_with_text(object, "from", change->from) : object;
}

/* Takes the value over. */
static int set_piece(struct text_source *self, json_t *value)
{
    free(self->piece);
    self->piece = value ? json_dumps(value, FORMAT) : NULL;
    self->size = self->piece ? strlen(self->piece) : 0;
    self->done = 0;
    json_decref(value);
    return self->piece ? 0 : -ENOMEM;
}

/* An array without its brackets. The last piece closes the array and the object instead. */
static int next_piece(struct text_source *self)
{
    path_changes *changes = &self->rest.changes;
    size_t first = self->changes_done;
    size_t end = MIN(first + CHANGES_AT_ONCE, changes->count);
    json_t *array = json_array();
    int failed = 0;
    for (size_t i = first; i < end; i++)
        failed |= json_array_append_new(array, describe(&changes->at[i]));
    if (set_piece(self, array) || failed) {
        self->size = 0;
        return -ENOMEM;
    }
    for (; self->changes_done < end; self->changes_done++) {
        free(changes->at[self->changes_done].path);
        free(changes->at[self->changes_done].from);
        changes->at[self->changes_done] = (struct path_change){0};
    }
    self->piece[0] = ',';
    self->done = !first;
    self->rest.has_changes = end < changes->count;
    if (self->rest.has_changes)
        self->size--;
    else
        self->piece[self->size++] = '}';
    return 0;
}

static ssize_t read_text(struct byte_source *source, void *buffer, size_t size)
{
    struct text_source *self = container_of(source, struct text_source, source);
    size_t filled = 0;
    while (filled < size && (self->done < self->size || self->rest.has_changes)) {
        if (self->done >= self->size && next_piece(self))
            return filled ? (ssize_t)filled : -ENOMEM;
        size_t part = MIN(size - filled, self->size - self->done);
        memcpy((char *)buffer + filled, self->piece + self->done, part);
        self->done += part;
        filled += part;
    }
    return (ssize_t)filled;
}

static void close_text(struct byte_source *source)
{
    struct text_source *self = container_of(source, struct text_source, source);
    changes_free(&self->rest.changes);
    free(self->piece);
    free(self);
}

int report_source(struct report report, struct byte_source **source)
{
    struct text_source *self = malloc(sizeof(*self));
    if (!self ||
        (report.has_changes && json_object_set_new(report.object, "changes", json_array()))) {
        json_decref(report.object);
        changes_free(&report.changes);
        free(self);
        return -ENOMEM;
    }
    *self = (struct text_source){{read_text, close_text}, report};
    if (set_piece(self, report.object)) {
        close_text(&self->source);
        return -ENOMEM;
    }
    self->size -= report.has_changes ? strlen("]}") : 0; /* members keep their order */
    *source = &self->source;
    return 0;
}
