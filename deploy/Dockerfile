# Built by `deploy/build-image`, which puts a static dbqs and an empty folder in the context.
FROM scratch
COPY dbqs /dbqs
# A new volume takes its owner from here.
COPY --chown=65532:65532 data /data
USER 65532:65532
WORKDIR /data
ENTRYPOINT ["/dbqs"]
CMD ["node", "/data"]
