// A real go-control-plane server for the tests. Each line of standard input is a
// RateLimitConfig in JSON and becomes the next version; each request is printed.
// Its arguments are a port and a node's id, and for mutual TLS an authority, a certificate and a key.
package main

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log"
	"net"
	"os"
	"strconv"

	discovery "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"github.com/envoyproxy/go-control-plane/pkg/cache/types"
	"github.com/envoyproxy/go-control-plane/pkg/cache/v3"
	"github.com/envoyproxy/go-control-plane/pkg/resource/v3"
	"github.com/envoyproxy/go-control-plane/pkg/server/v3"
	ratelimit "github.com/envoyproxy/go-control-plane/ratelimit/config/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/protobuf/encoding/protojson"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func report(_ int64, request *discovery.DiscoveryRequest) error {
	fmt.Printf("version=%s error=%q\n", request.VersionInfo, request.ErrorDetail.GetMessage())
	return nil
}

func security(files []string) []grpc.ServerOption {
	if len(files) == 0 {
		return nil
	}
	authority, err := os.ReadFile(files[0])
	check(err)
	own, err := tls.LoadX509KeyPair(files[1], files[2])
	check(err)
	config := &tls.Config{Certificates: []tls.Certificate{own}, ClientCAs: x509.NewCertPool(), ClientAuth: tls.RequireAndVerifyClientCert}
	config.ClientCAs.AppendCertsFromPEM(authority)
	return []grpc.ServerOption{grpc.Creds(credentials.NewTLS(config))}
}

func main() {
	listener, err := net.Listen("tcp", "127.0.0.1:"+os.Args[1])
	check(err)
	ctx, snapshots, service := context.Background(), cache.NewSnapshotCache(false, cache.IDHash{}, nil), grpc.NewServer(security(os.Args[3:])...)
	callbacks := server.CallbackFuncs{StreamRequestFunc: report}
	discovery.RegisterAggregatedDiscoveryServiceServer(service, server.NewServer(ctx, snapshots, callbacks))
	go func() { check(service.Serve(listener)) }()

	lines := bufio.NewScanner(os.Stdin)
	lines.Buffer(nil, 1<<28)
	for version := 1; lines.Scan(); version++ {
		config := &ratelimit.RateLimitConfig{}
		check(protojson.Unmarshal(lines.Bytes(), config))
		resources := map[resource.Type][]types.Resource{resource.RateLimitConfigType: {config}}
		snapshot, err := cache.NewSnapshot(strconv.Itoa(version), resources)
		check(err)
		check(snapshots.SetSnapshot(ctx, os.Args[2], snapshot))
	}
}
