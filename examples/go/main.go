// Decides, settles and reads the usage stream.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	weirv1 "example/generated/weir/v1"
)

const key = "go-example"

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	address := "127.0.0.1:8081"
	if len(os.Args) > 1 {
		address = os.Args[1]
	}
	connection := must(grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials())))
	defer connection.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()

	weir := weirv1.NewWeirClient(connection)
	updates := must(weir.WatchUsage(ctx, &weirv1.WatchUsageRequest{Attributes: map[string]string{"api_key": key}}))
	must(updates.Recv()) // The first update says that watching has begun.

	attributes := map[string]string{"api_key": key, "endpoint": "/v1/candles", "rows_requested": "500"}
	decision := must(weir.Decide(ctx, &weirv1.DecideRequest{Domain: "credits", Attributes: attributes}))
	if !decision.Allowed {
		log.Fatal("refused: ", decision.Message)
	}
	fmt.Println("reserved", decision.Cost)

	measures := map[string]uint64{"rows": 100}
	report := &weirv1.SettleRequest{Domain: "credits", Receipt: decision.Receipt, Status: 200, Measures: measures}
	fmt.Println("settled", must(weir.Settle(ctx, report)).Cost)

	for {
		for _, event := range must(updates.Recv()).Events {
			fmt.Println("event", event.Route, event.Cost)
			if event.Settlement {
				return
			}
		}
	}
}
